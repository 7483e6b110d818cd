# One read of the log answers six questions, on one budget for a year. `make demo` runs this.
input: {path: demo/events.csv}
fields: {id: user, time: time}
window: {size: 1d, start: 2024-03-04, end: 2024-03-11}
secret: ${PANPRIV_SECRET}
budget: {epsilon: 4, delta: 1e-6, per: 365d}
statistics:
  daily: {type: distinct_count, pan_private: false}
  weekly: {type: distinct_count, pan_private: false, window: {size: 1w}}
  # The same count with noise in its state, which is safe even from whoever has the secret.
  weekly_with_noise: {type: distinct_count, expected: 60000, window: {size: 1w}, share: 4}
  by_page: {type: distinct_count, pan_private: false, fields: {key: page}, keys_per_id: 5, share: 2}  # No list of pages.
  this_week: {type: distinct_count, pan_private: false, window: {size: 1w, every: 1d}}
  items: {type: summary, fields: {amount: items}, bounds: [0, 100], quantiles: [0.5, 0.9], window: {size: 1w}}
output: {path: demo/estimates.jsonl}
