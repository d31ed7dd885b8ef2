"""One reader per layout. Each turns a `Table` into a `Draft` of the histories."""
