"""What the API and the workers share: files in a folder or bucket, and job records in Redis."""
