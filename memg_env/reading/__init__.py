"""Reading tables as people save them: sheet → stamps and numbers → a regular series."""
