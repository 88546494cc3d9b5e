"""A site's recorded operation, as actions that the env can replay.

`columns` names what a log may hold, `measurements` reads it, and `coverage` picks the episodes.
`levels` and `replay` play each of those, `fit` judges the result, and `site_log` joins the steps.
"""
