"""Playing a model as it was trained: behind its wrappers, with its memory, or as one hub."""
