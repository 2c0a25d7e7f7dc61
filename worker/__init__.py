"""The Celery workers, the reconciler, and the inbox watcher."""
