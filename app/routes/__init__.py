"""Thin routes: each hands its work to the store or the intake."""
