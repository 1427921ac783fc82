#!/usr/bin/env bash
# Run the README's examples on the built wheel, with no extra and away from the checkout.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"${PYTHON:-python3}" -m venv venv
venv/bin/pip wheel --quiet --no-deps "$root"
venv/bin/pip install --quiet ./pgem-*.whl
sed -n '/^```python/,/^```/{/^```/!p}' "$root/README.md" > examples.py
PGEM_CACHE_DIR= venv/bin/python examples.py
