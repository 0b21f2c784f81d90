from dataclasses import dataclass

from convexnet import FunctionalProblem, setting


@dataclass
class Blend(FunctionalProblem):
    name = "blend"
    maximize = True
    power: float = setting(1.0, least=0)

    def objective(self, shape):
        return shape.volume / shape.diameter**2 * (shape.inradius / shape.diameter) ** self.power
