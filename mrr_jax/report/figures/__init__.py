"""The pictures of a fit. Each function draws on the axes that it is given."""
