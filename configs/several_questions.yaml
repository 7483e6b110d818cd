# One read of the log answers five questions, on one budget for a year. `make demo` runs this.
input: {path: demo/events.csv}
fields: {id: user, time: time}
window: {size: 1w, start: 2024-03-04, end: 2024-03-11}
secret: ${PANPRIV_SECRET}
budget: {epsilon: 4, delta: 1e-6, per: 365d}
statistics:
  daily: {type: distinct_count, pan_private: false, window: {size: 1d}}
  weekly: {type: distinct_count, pan_private: false}
  # The same count with noise in its state, which is safe even from whoever has the secret.
  weekly_with_noise: {type: distinct_count, expected: 60000, share: 4}
  # Users and views of each page, with no list of pages.
  by_page: {type: event_summary, fields: {key: page}, keys_per_id: 4, events_per_id: 30, metrics: [ids, count]}
  basket: {type: event_summary, fields: {amount: items}, bounds: [0, 20], events_per_id: 60, metrics: [mean]}
output: {path: demo/estimates.jsonl}
