"""What a controller is told about the future.

`base.py` has the interface, `kinds.py` the registry and `compiled.py` the twins that run in the
kernel. A new forecast is a subclass of `Forecast` and an entry of `KINDS`; a twin is optional.
"""
