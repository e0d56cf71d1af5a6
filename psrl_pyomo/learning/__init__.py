"""The learner, its planners, and when to plan again. Nothing here sees the true dynamics."""
