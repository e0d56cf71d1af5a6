def hot(observation, reward, info):
    return observation[0] > 100


def go(observation):
    return 0
