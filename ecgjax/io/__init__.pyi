from .formats import read as read
from .formats import write as write
from .leads import select_leads as select_leads
from .recording import Annotation as Annotation
from .recording import Channel as Channel
from .recording import Recording as Recording
