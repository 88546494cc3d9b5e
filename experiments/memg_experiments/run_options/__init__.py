"""The options that benchmarks, competitions and training share."""
