"""python3 -m unittest discover --start-directory scripts/compat --top-level-directory scripts"""

import unittest

from .status import differences, shape, unfilled

RELEASED = {"peers": [{"rtt": 5}, {"rtt": None}], "closes": {"duplicate": 1}}


def changes(current: object) -> list[str]:
    return list(differences(shape(RELEASED), shape(current)))


class Status(unittest.TestCase):
    def test_new_keys_and_other_close_reasons_are_no_change(self) -> None:
        self.assertEqual(changes({"peers": [{"rtt": 7, "via": ""}], "closes": {"reset": 2}}), [])

    def test_a_renamed_key_or_another_type_is_a_change(self) -> None:
        self.assertEqual(
            changes({"peers": [{"rtt_micros": 5}], "closes": {"reset": "2"}}),
            [".closes.* was int, and is str", ".peers[].rtt was int, and is missing"],
        )

    def test_a_null_or_an_empty_list_shows_no_type(self) -> None:
        self.assertEqual(unfilled(shape({"peers": [], "id": None})), [".id", ".peers"])
        self.assertEqual(unfilled(shape(RELEASED)), [])

    def test_only_a_released_key_needs_a_value(self) -> None:
        current = shape({"peers": [{"rtt": None, "relays": []}], "relay": None})
        self.assertEqual(unfilled(current, shape(RELEASED)), [".peers[].rtt"])
