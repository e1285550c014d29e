"""The compiled inner loops. Each is written for one ray and runs on a group of them: see `lanes`."""
