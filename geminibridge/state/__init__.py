"""The state folder: secrets, clients, running bridges and who owns what."""
