"""What later packages of torchssm use beside this one's public names. It is not for users."""

from torchssm.data._derived import OF_DATES
from torchssm.data._names import suggestion
from torchssm.data._options import READING_OPTIONS, Names
