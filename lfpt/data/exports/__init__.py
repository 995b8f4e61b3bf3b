"""The habits of the systems that export data: a module for each, which knows its files by their columns."""
