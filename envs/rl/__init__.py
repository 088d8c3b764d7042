"""What stands behind `envs.wrappers`.

features, scaling   what a policy sees, and the numbers that are saved with it
loop                its memory, its decision rate and what lies between it and the plant
reward              the environment's, or that of `train`
dealer              the episodes; `track` and `viable` give those that begin later
single              `for_rl` around one environment
copies              many, as `vectorised`, `sb3` and `train` step them
"""
