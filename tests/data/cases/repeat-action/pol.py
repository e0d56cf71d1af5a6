def zero(observation):
    return 0
