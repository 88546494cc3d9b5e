"""Lays a plant and its episodes out as arrays, and drives the kernel over them."""
