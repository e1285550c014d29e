"""Code that is written for one ray and runs on a group of them. It knows no physics."""
