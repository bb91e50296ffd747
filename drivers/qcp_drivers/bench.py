"""The bench and its detectors, as far as qcp_lab uses them. No name here is promised to users."""

from ._bench.contract import Assumption, Bench, Setting
from ._bench.detector import Detector, EventDetector, GivesTags, GivesTotals, RateLimits, Totals
from ._bench.errors import PhotonSpoiled
from ._bench.live import Element, LiveBench, blaming, pause_after, persist, try_every
from ._bench.person import NOBODY, Person, find_a_person
from ._bench.rehearsal import rehearsing
from ._bench.speeds import APT_MOTION, BY_HAND_MOTION, ELL14_MOTION, PIEZO_MOTION, SMC100_MOTION, SMC100_PAUSE_S
from ._bench.steps import Steps, finish, together
from ._bench.tag_detector import TagDetector
from ._bench.totals_detector import SWITCH_ADVICE, TotalsDetector, disagreement_on_the_herald, impossible
