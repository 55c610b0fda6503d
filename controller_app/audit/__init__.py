"""Verifies the switches' installed rules, because a switch does not report a modified rule.

`auditor` polls each switch and corrects the record that the reconciler repairs from. From the same
reply, `foreign` finds conflicting flow entries of other apps, and `storms` detects broadcast
storms.
"""
