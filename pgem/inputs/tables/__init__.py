"""Any library's tables: a `table` of `columns`, their `labels`, and what is `missing`."""
