import numpy as np

import controllers


def test_it_holds_the_idle_input_of_each_episodes_start(cart):
    idle = controllers.make("idle", cart(idle_input=lambda x: [3 * x[0]]))
    for start in (0.5, -0.25):
        idle.reset()
        assert [idle.act(np.array([x, 0.0, 2.0])).item() for x in (start, 0.9)] == [3 * start] * 2
