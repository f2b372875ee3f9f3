"""One file per method. Each has `bound(kernel, data, box, hint, incumbent, tolerance) -> Bounded`."""
