"""Switch sync states and controller phases. docs/architecture.md has a diagram of each."""

from enum import Enum


class SwitchSyncState(Enum):
    """A switch's synchronization state. The values appear in the HTTP API."""

    CONNECTING = "connecting"  # new connection; the first full state reply is pending
    AS_FOUND = "as found"  # full state read, but no desired rules set yet
    CHANGING = "changing"  # may lack desired rules, which are sent in batches
    IN_STEP = "in step"  # all desired rules are installed; obsolete ones may await deletion
    IN_DOUBT = "in doubt"  # an OpenFlow error contradicts the record; no writes until an audit
    BEING_READ = "being read"  # the record is invalid; no writes until a full state reply
    LOST = "lost"  # disconnected, though its rules may still forward


class SwitchSyncEvent(Enum):
    """An event that changes a switch's sync state."""

    CONNECTED = "connected"
    FULL_STATE_READ = "read back"
    RULES_DIFFER = "rules differ"
    RULES_MATCH = "rules match"
    STATE_MISMATCH = "state mismatch"
    AUDITED = "audited"
    CACHE_INVALIDATED = "cache invalidated"
    DISCONNECTED = "disconnected"


_COMMON_TRANSITIONS = {
    SwitchSyncEvent.CONNECTED: SwitchSyncState.CONNECTING,
    SwitchSyncEvent.FULL_STATE_READ: SwitchSyncState.AS_FOUND,
    SwitchSyncEvent.DISCONNECTED: SwitchSyncState.LOST,
}
_WRITABLE_TRANSITIONS = _COMMON_TRANSITIONS | {
    SwitchSyncEvent.STATE_MISMATCH: SwitchSyncState.IN_DOUBT,
    SwitchSyncEvent.CACHE_INVALIDATED: SwitchSyncState.BEING_READ,
}
SYNC_TRANSITIONS = {
    SwitchSyncState.CONNECTING: _COMMON_TRANSITIONS,
    SwitchSyncState.AS_FOUND: _WRITABLE_TRANSITIONS
    | {SwitchSyncEvent.RULES_DIFFER: SwitchSyncState.CHANGING},
    SwitchSyncState.CHANGING: _WRITABLE_TRANSITIONS
    | {SwitchSyncEvent.RULES_MATCH: SwitchSyncState.IN_STEP},
    SwitchSyncState.IN_STEP: _WRITABLE_TRANSITIONS
    | {SwitchSyncEvent.RULES_DIFFER: SwitchSyncState.CHANGING},
    SwitchSyncState.IN_DOUBT: _COMMON_TRANSITIONS
    | {
        SwitchSyncEvent.AUDITED: SwitchSyncState.AS_FOUND,
        SwitchSyncEvent.CACHE_INVALIDATED: SwitchSyncState.BEING_READ,
    },
    SwitchSyncState.BEING_READ: _COMMON_TRANSITIONS,
    SwitchSyncState.LOST: _COMMON_TRANSITIONS,
}
WRITABLE_STATES = (
    SwitchSyncState.AS_FOUND,
    SwitchSyncState.CHANGING,
    SwitchSyncState.IN_STEP,
)  # it may be sent a batch
# batch and audit replies are accepted
VALID_RECORD_STATES = (*WRITABLE_STATES, SwitchSyncState.IN_DOUBT)


class ControllerPhase(Enum):
    """What the controller may do to the switches."""

    STANDING_BY = "standing by"  # another controller leads, so this one only reads
    TAKING_OVER = "taking over"  # it keeps the installed rules, except for urgent repairs
    LEADING = "leading"


class LeadershipEvent(Enum):
    """An event that changes the controller's phase."""

    ELECTED = "elected"
    LEADERSHIP_LOST = "leadership lost"
    RULES_FOUND = "rules found"
    TAKEOVER_COMPLETE = "takeover complete"


PHASE_TRANSITIONS = {
    ControllerPhase.STANDING_BY: {LeadershipEvent.ELECTED: ControllerPhase.LEADING},
    ControllerPhase.LEADING: {
        LeadershipEvent.RULES_FOUND: ControllerPhase.TAKING_OVER,
        LeadershipEvent.LEADERSHIP_LOST: ControllerPhase.STANDING_BY,
    },
    ControllerPhase.TAKING_OVER: {
        LeadershipEvent.TAKEOVER_COMPLETE: ControllerPhase.LEADING,
        LeadershipEvent.LEADERSHIP_LOST: ControllerPhase.STANDING_BY,
    },
}
