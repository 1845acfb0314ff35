"""Trainings on disk: what each was made with, where they are, and which one a job means."""

__all__: list[str] = []
