"""Reading tables as people save them, in four stages: table, time, values and judge."""
