#!/bin/sh
# Usage: recover.sh MATRIX_FILE AMPLITUDES_FILE. Writes estimate.csv.
set -eu
url=${ROBUSTAM_URL:-http://127.0.0.1:8000}
key="Authorization: Bearer ${ROBUSTAM_API_KEY:-}"

# The answer's Location header names the job. Prefer: wait holds the answer until the job ends.
job=$(curl -sS --fail-with-body -H "$key" -H 'Prefer: wait=600' -o job.json -w '%header{location}' \
  -F "matrix=@$1" -F "amplitudes=@$2" "$url/recover") || { cat job.json; exit 1; }
curl -sS --fail-with-body -H "$key" -o estimate.csv "$url$job/estimate?format=csv" || { cat job.json; exit 1; }
grep -o '"verdict": *"[a-z]*"' job.json | head -1
