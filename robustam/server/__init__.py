"""Running the service: its supervisor, child processes and logs."""
