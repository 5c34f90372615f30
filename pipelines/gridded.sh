#!/usr/bin/env bash
# The gridded job as a batch script: assimilate a field, then write its report.
# Further flags go to `lenkf assimilate`; add --resume to a job that may be cut off or run monthly.
set -euo pipefail
if [ $# -lt 2 ]; then
  echo "usage: $0 INPUT FOLDER [FLAGS...]   (quote a glob)" >&2
  exit 2
fi
input=$1 folder=$2
shift 2

# A result that is replaced or continued needs a new page too.
replace=
for flag in "$@"; do
  case $flag in --overwrite | --resume) replace=--overwrite ;; esac
done

lenkf assimilate "$input" -o "$folder/result.zarr" "$@"
lenkf report "$folder/result.zarr" -o "$folder/report.html" $replace
