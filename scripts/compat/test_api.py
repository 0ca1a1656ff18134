"""Only the known, harmless finding of cargo-semver-checks is let through."""

import unittest

from compat.api import only_inferred_parameters

HARMLESS = "amesh::Client::publish takes 1 generic types instead of 0, in src/client/mod.rs:98"


def failure(*findings: str) -> str:
    return "--- failure a_lint: words ---\n\nFailed in:\n" + "".join(f"  {it}\n" for it in findings)


class ReportTest(unittest.TestCase):
    def test_the_known_finding_passes(self) -> None:
        self.assertTrue(only_inferred_parameters(failure(HARMLESS, HARMLESS)))

    def test_anything_else_fails(self) -> None:
        for report in (
            "",
            failure(HARMLESS, HARMLESS.replace("of 0", "of 2")),
            failure(HARMLESS.replace("publish", "subscribe")),
            failure(HARMLESS) + "\n" + failure("function amesh::run, previously in src/lib.rs"),
            failure(HARMLESS) + "\n--- failure in_another_format ---\n",
        ):
            with self.subTest(report):
                self.assertFalse(only_inferred_parameters(report))
