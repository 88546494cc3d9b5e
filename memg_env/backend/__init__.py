"""All that the baselines and the experiments may use of the env, beyond its public names.

They import these modules and `memg_env.utils`, and no other inner one. So whatever is not listed
here can change without a look at them. It is no part of the public surface.
"""
