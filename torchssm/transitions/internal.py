"""What later packages of torchssm use beside this one's public names. It is not for users."""

from torchssm.transitions._drives import Drive
