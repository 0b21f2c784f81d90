import numpy as np

import convexnet as cn
from convexnet.search.driver.trainer import Silent, Trainer
from convexnet.search.pool import Pool, advancing, climbing


def pool(**rules):
    return Pool(Trainer(cn.BFGS(), Silent()), float, beats=lambda new, best: new < best, **rules)


def test_it_keeps_the_best_distinct_candidates_and_counts_the_rest():
    found = pool(same=lambda a, b: abs(a - b) < 0.5, merged=min, capacity=3)
    found.run([[lambda x=x: x for x in (5, 3, 3.2, None, 9, 1.1, 1, 7, None)]])
    assert found.members == [1, 3, 5] and found.cutoff == 5
    assert (found.tried, found.idle, found.broken) == (9, 1, 1)


def test_climbing_ends_after_so_many_failures_in_a_row():
    found, random = pool(capacity=1, members=[3]), np.random.default_rng(0)
    moves = climbing(found, lambda best, _: max(best - 1, 0), random, 4, lambda: False)
    found.run(moves, cut_short=lambda: not found.idle)
    assert found.members == [0] and (found.tried, found.idle) == (7, 4)


def test_moves_that_break_down_are_no_failures():
    found, random = pool(members=[3]), np.random.default_rng(0)
    found.run(climbing(found, lambda *_: None, random, 4, lambda: False))
    assert (found.idle, found.broken) == (0, 8)


def test_elimination_advances_only_those_that_are_chosen():
    def choose(found):
        found.take(lambda x: x > found.best + 5)
        return found.take(lambda x: x > 1)

    found = pool(members=[4, 8, 20])
    assert found.run(advancing(found, lambda x: x / 2, choose)).members == [1, 1]
