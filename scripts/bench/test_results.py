"""The arithmetic behind the published ratios: python3 -m unittest discover scripts/bench"""

import unittest

from results import summarise, table
from scenarios import Case, Comparison, Figure


class Summary(unittest.TestCase):
    def test_a_ratio_is_taken_within_each_round_that_both_finished(self) -> None:
        case = Case("", [], [Figure("x", "rate", compared=True, reach=2, aim=4)])
        amesh = {1: {"x": 20.0}, 2: {"x": 300.0}, 3: {"x": 40.0}, 4: {"x": 9e9}}
        nats = {1: {"x": 10.0}, 2: {"x": 100.0}, 3: {"x": 5.0}}
        result = summarise("", case, {"amesh": amesh, "nats": nats}, ["nats, round 4: lost"])
        self.assertEqual(result["rows"]["amesh"]["ratios"], {"x": 3})
        self.assertEqual([verdict["met"] for verdict in result["verdicts"]], [True, False])
        self.assertIn("aim for 4 x nats: MISSED (3)", table(result))
        self.assertIn("FAILED nats, round 4: lost", table(result))

    def test_over_one_is_better_for_a_time_too(self) -> None:
        case = Case("", [], [Figure("x", "ms", lower_is_better=True, compared=True, bound=100)])
        result = summarise("", case, {"amesh": {1: {"x": 101}}, "nats": {1: {"x": 202}}}, [])
        self.assertEqual(result["rows"]["amesh"]["ratios"], {"x": 2})
        self.assertEqual([verdict["met"] for verdict in result["verdicts"]], [False])

    def test_without_its_baseline_a_ratio_gets_no_verdict(self) -> None:
        case = Case("", [], [Figure("x", "rate", compared=True, reach=2)])
        result = summarise("", case, {"amesh": {1: {"x": 1}}, "nats": {}}, [])
        self.assertEqual((list(result["rows"]), result["verdicts"]), (["amesh"], []))

    def test_any_two_entrants_can_be_compared(self) -> None:
        comparisons = (Comparison("client", "amesh", 0.8), Comparison("amesh", "absent", 1))
        case = Case("", [], [Figure("x", "rate")], comparisons=comparisons)
        result = summarise("", case, {"amesh": {1: {"x": 4}}, "client": {1: {"x": 3}}}, [])
        self.assertEqual([(it["value"], it["met"]) for it in result["verdicts"]], [(0.75, False)])
