#!/usr/bin/env bash
# Functions for the scripts that run tests and linters, which source this file.

# Runs a command, and prints how long it took under the name $1.
phase() {
  local name=$1 began=$SECONDS
  shift
  "$@" || {
    echo "== $name failed after $((SECONDS - began)) s" >&2
    return 1
  }
  echo "== $name: $((SECONDS - began)) s"
}
