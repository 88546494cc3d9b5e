"""Reading tables as people save them. A clean table is read without it, by `memg_env.data.clean`.

`formats` finds a file's `Sheet`, `time` places its rows, `values` brings a column to one unit and
step, and `quality_checks` looks at the result.
"""
