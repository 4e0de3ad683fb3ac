"""Run omni-fm from the command line: parse the arguments, call a function, print its result."""
