"""Invertibility, uncertainty and detector design."""
