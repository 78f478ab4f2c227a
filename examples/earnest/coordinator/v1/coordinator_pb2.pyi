from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class State(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    STATE_UNSPECIFIED: _ClassVar[State]
    STATE_RUNNING: _ClassVar[State]
    STATE_JUDGED: _ClassVar[State]
    STATE_FAILED: _ClassVar[State]
STATE_UNSPECIFIED: State
STATE_RUNNING: State
STATE_JUDGED: State
STATE_FAILED: State

class Summary(_message.Message):
    __slots__ = ("id", "title", "state", "start_ms", "deviations", "outcome", "safe", "hedged", "verdict")
    ID_FIELD_NUMBER: _ClassVar[int]
    TITLE_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    START_MS_FIELD_NUMBER: _ClassVar[int]
    DEVIATIONS_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    SAFE_FIELD_NUMBER: _ClassVar[int]
    HEDGED_FIELD_NUMBER: _ClassVar[int]
    VERDICT_FIELD_NUMBER: _ClassVar[int]
    id: str
    title: str
    state: State
    start_ms: int
    deviations: _containers.RepeatedScalarFieldContainer[str]
    outcome: str
    safe: bool
    hedged: bool
    verdict: str
    def __init__(self, id: _Optional[str] = ..., title: _Optional[str] = ..., state: _Optional[_Union[State, str]] = ..., start_ms: _Optional[int] = ..., deviations: _Optional[_Iterable[str]] = ..., outcome: _Optional[str] = ..., safe: _Optional[bool] = ..., hedged: _Optional[bool] = ..., verdict: _Optional[str] = ...) -> None: ...

class StartDealRequest(_message.Message):
    __slots__ = ("example", "file", "title", "deviations", "unhedged", "scheme", "delta_ms")
    EXAMPLE_FIELD_NUMBER: _ClassVar[int]
    FILE_FIELD_NUMBER: _ClassVar[int]
    TITLE_FIELD_NUMBER: _ClassVar[int]
    DEVIATIONS_FIELD_NUMBER: _ClassVar[int]
    UNHEDGED_FIELD_NUMBER: _ClassVar[int]
    SCHEME_FIELD_NUMBER: _ClassVar[int]
    DELTA_MS_FIELD_NUMBER: _ClassVar[int]
    example: str
    file: bytes
    title: str
    deviations: _containers.RepeatedScalarFieldContainer[str]
    unhedged: bool
    scheme: str
    delta_ms: int
    def __init__(self, example: _Optional[str] = ..., file: _Optional[bytes] = ..., title: _Optional[str] = ..., deviations: _Optional[_Iterable[str]] = ..., unhedged: _Optional[bool] = ..., scheme: _Optional[str] = ..., delta_ms: _Optional[int] = ...) -> None: ...

class StartDealResponse(_message.Message):
    __slots__ = ("summary",)
    SUMMARY_FIELD_NUMBER: _ClassVar[int]
    summary: Summary
    def __init__(self, summary: _Optional[_Union[Summary, _Mapping]] = ...) -> None: ...

class ListDealsRequest(_message.Message):
    __slots__ = ("page_size", "page_token")
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    page_size: int
    page_token: str
    def __init__(self, page_size: _Optional[int] = ..., page_token: _Optional[str] = ...) -> None: ...

class ListDealsResponse(_message.Message):
    __slots__ = ("deals", "next_page_token")
    DEALS_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    deals: _containers.RepeatedCompositeFieldContainer[Summary]
    next_page_token: str
    def __init__(self, deals: _Optional[_Iterable[_Union[Summary, _Mapping]]] = ..., next_page_token: _Optional[str] = ...) -> None: ...

class WatchDealRequest(_message.Message):
    __slots__ = ("id",)
    ID_FIELD_NUMBER: _ClassVar[int]
    id: str
    def __init__(self, id: _Optional[str] = ...) -> None: ...

class WatchDealResponse(_message.Message):
    __slots__ = ("summary", "moments")
    SUMMARY_FIELD_NUMBER: _ClassVar[int]
    MOMENTS_FIELD_NUMBER: _ClassVar[int]
    summary: Summary
    moments: _containers.RepeatedCompositeFieldContainer[Moment]
    def __init__(self, summary: _Optional[_Union[Summary, _Mapping]] = ..., moments: _Optional[_Iterable[_Union[Moment, _Mapping]]] = ...) -> None: ...

class Moment(_message.Message):
    __slots__ = ("at_ms", "step", "chain", "height", "kind", "party", "action", "text")
    AT_MS_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    CHAIN_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    PARTY_FIELD_NUMBER: _ClassVar[int]
    ACTION_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    at_ms: int
    step: int
    chain: str
    height: int
    kind: str
    party: str
    action: str
    text: str
    def __init__(self, at_ms: _Optional[int] = ..., step: _Optional[int] = ..., chain: _Optional[str] = ..., height: _Optional[int] = ..., kind: _Optional[str] = ..., party: _Optional[str] = ..., action: _Optional[str] = ..., text: _Optional[str] = ...) -> None: ...

class GetReportRequest(_message.Message):
    __slots__ = ("id",)
    ID_FIELD_NUMBER: _ClassVar[int]
    id: str
    def __init__(self, id: _Optional[str] = ...) -> None: ...

class GetReportResponse(_message.Message):
    __slots__ = ("summary", "payoffs", "json")
    SUMMARY_FIELD_NUMBER: _ClassVar[int]
    PAYOFFS_FIELD_NUMBER: _ClassVar[int]
    JSON_FIELD_NUMBER: _ClassVar[int]
    summary: Summary
    payoffs: _containers.RepeatedCompositeFieldContainer[Payoff]
    json: str
    def __init__(self, summary: _Optional[_Union[Summary, _Mapping]] = ..., payoffs: _Optional[_Iterable[_Union[Payoff, _Mapping]]] = ..., json: _Optional[str] = ...) -> None: ...

class Payoff(_message.Message):
    __slots__ = ("party", "compliant", "premium_net", "assets")
    class AssetsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    PARTY_FIELD_NUMBER: _ClassVar[int]
    COMPLIANT_FIELD_NUMBER: _ClassVar[int]
    PREMIUM_NET_FIELD_NUMBER: _ClassVar[int]
    ASSETS_FIELD_NUMBER: _ClassVar[int]
    party: str
    compliant: bool
    premium_net: str
    assets: _containers.ScalarMap[str, str]
    def __init__(self, party: _Optional[str] = ..., compliant: _Optional[bool] = ..., premium_net: _Optional[str] = ..., assets: _Optional[_Mapping[str, str]] = ...) -> None: ...
