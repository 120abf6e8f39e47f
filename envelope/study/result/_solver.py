"""Moved."""

from envelope.study.result._folder import BOUNDS as BOUNDS
from envelope.study.result._folder import COMMAND as COMMAND
from envelope.study.result._folder import FILE as FILE
from envelope.study.result._folder import READER as READER
