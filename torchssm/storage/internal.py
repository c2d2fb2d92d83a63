"""What later packages of torchssm use beside this one's public names. It is not for users."""

from torchssm.storage._classes import importable
from torchssm.storage._file import write_atomically
