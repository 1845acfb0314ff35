"""Applications. Each has its own algorithm, task, study and report, and nothing outside this folder imports one."""
