"""The derivative of a step: each stage of the kernel, run backwards.

A *slope* is the derivative, with respect to one value, of whatever the caller differentiates.
"""
