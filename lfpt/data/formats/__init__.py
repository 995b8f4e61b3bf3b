"""Files, frames and arrays to a `Table`."""
