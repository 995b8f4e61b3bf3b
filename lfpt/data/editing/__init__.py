"""What the user asks to have done to a table before it is read: rows chosen, and blanks filled."""
