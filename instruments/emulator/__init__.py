"""A Moku:Lab on 127.0.0.1, with the simulated sensor on its bench."""
