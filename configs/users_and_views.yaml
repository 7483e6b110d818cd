# Users and page views of each day, on one budget for a year.
input: {path: demo/events.csv}
fields: {id: user, time: time}
window: {size: 1d}
secret: ${PANPRIV_SECRET}
budget: {epsilon: 2, delta: 1e-6, per: 365d}
statistics:
  users: {type: distinct_count, pan_private: false}
  views: {type: event_summary, fields: {key: country}, keys: [DE, FR, NO], events_per_id: 10, share: 3}
output: {path: demo/estimates.jsonl}
