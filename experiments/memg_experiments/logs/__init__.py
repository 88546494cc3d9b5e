"""A site's recorded operation, as actions that the env can replay.

`columns` names what a log may hold, `measurements` reads it, and `coverage` picks its days.
`episodes` plays those, with `levels` and `replay`. `fit` judges that, and `site_log` joins it all.
"""
