version: 1
category: time
manifest:
  context: {ttl: duration}
  types: {doc: {attributes: {expires: timestamp, created: timestamp}}}
cases:
  - name: business hours, at their edges
    policy: {abac: 'now.getHours("UTC") >= 9 && now.getHours("UTC") < 17'}
    true: [{now: 2026-03-02T09:00:00Z}, {now: 2026-03-02T16:59:59.999999999Z}]
    false: [{now: 2026-03-02T08:59:59.999999999Z}, {now: 2026-03-02T17:00:00Z}]
  - name: the hour in a zone follows its summer time
    policy: {abac: 'now.getHours("Europe/Berlin") == 9'}
    true: [{now: 2026-01-15T08:30:00Z}, {now: 2026-07-15T07:30:00Z}]
    false: [{now: 2026-07-15T08:30:00Z}, {now: 2026-01-15T09:30:00Z}]
  - name: the week starts on Sunday, at zero
    policy: {abac: 'now.getDayOfWeek("UTC") in [0, 6]'}
    true: [{now: 2026-03-01T12:00:00Z}, {now: 2026-03-07T23:59:59Z}]
    false: [{now: 2026-03-02T00:00:00Z}, {now: 2026-03-06T12:00:00Z}]
  - name: the clock is before a constant
    policy: {abac: 'now < timestamp("2026-06-01T02:00:00+02:00")'}
    true: [{now: 2026-05-31T23:59:59Z}]
    false: [{now: 2026-06-01T00:00:00Z}, {now: 2026-06-01T01:00:00Z}]
  - name: the clock is before an attribute, in whatever zone that is given
    policy: {abac: now < resource.expires}
    true: [{now: 2026-03-02T10:00:00Z, resource: {expires: "2026-03-02T04:00:00-07:00"}}]
    false: [{now: 2026-03-02T10:00:00Z, resource: {expires: "2026-03-02T11:00:00+02:00"}}]
    unknown: [{now: 2026-03-02T10:00:00Z}]
  - name: times are not rounded to the millisecond
    policy: {abac: now <= resource.expires}
    may_fail: [request_incomplete]
    true: [{now: 2026-03-02T10:00:00.000000001Z, resource: {expires: "2026-03-02T10:00:00.000000001Z"}}]
    false: [{now: 2026-03-02T10:00:00.000000002Z, resource: {expires: "2026-03-02T10:00:00.000000001Z"}}]
  - name: times in the far past and future keep their order
    policy: {abac: now < resource.expires}
    true: [{resource: {expires: "9999-12-31T23:59:59Z"}}]
    false: [{resource: {expires: "1969-12-31T23:59:59Z"}}, {resource: {expires: "1500-01-01T00:00:00Z"}}]
  - name: an age is compared with a duration
    policy: {abac: 'now - resource.created < duration("24h")'}
    true: [{now: 2026-03-02T10:00:00Z, resource: {created: "2026-03-01T10:00:01Z"}}]
    false: [{now: 2026-03-02T10:00:00Z, resource: {created: "2026-03-01T10:00:00Z"}}]
  - name: a duration attribute
    policy: {abac: 'context.ttl <= duration("1h")'}
    true: [{context: {ttl: 60m}}, {context: {ttl: -5s}}]
    false: [{context: {ttl: 3601s}}]
    unknown: [{}]
  - name: a caller cannot set the clock
    policy: {abac: 'now.getHours("UTC") < 12'}
    false:
      - now: 2026-03-02T21:00:00Z
        context: {now: "2026-03-02T09:00:00Z", time: "2026-03-02T09:00:00Z", kc.time.date_time: "2026-03-02 09:00:00"}
        subject: {now: "2026-03-02T09:00:00Z"}
