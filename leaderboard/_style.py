"""One colour, marker and dash for each controller."""

# leaderboard may not import controllers; a test holds this list to the registry.
BUILT_IN_CONTROLLERS = (
    "ssdre",
    "sdre",
    "nmpc",
    "cbf-qp",
    "ssdre-tuned",
    "sdre-tuned",
    "nmpc-tuned",
    "cbf-qp-tuned",
    "ppo",
    "ppo-lag",
    "ssdre+shield",
)
