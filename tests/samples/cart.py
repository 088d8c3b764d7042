from envs import Scenario

cart = Scenario(
    name="cart",
    dynamics=lambda x, u: [x[1], u[0]],
    output=lambda x: [x[0]],
    reference_dynamics=lambda v: [0],
    reference_output=lambda v: [v[0]],
    constraints={"wall": lambda x: 1.1 - x[0]},
    x0=[0.0, 0.0],
    v0=[1.0],
    u_min=[-10],
    u_max=[10],
    duration=1.5,
    dt=0.05,
    random_start=([-0.5, -1], [0.5, 1]),
    noise_std=0.01,
)


class PD:
    def __init__(self, scenario, kp=20.0):
        self.kp = kp

    @classmethod
    def search_space(cls, scenario):
        return {"kp": (5.0, 30.0)}

    def act(self, obs):
        return [self.kp * (obs[2] - obs[0]) - 7 * obs[1]]
