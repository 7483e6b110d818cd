# Of single events: how many large baskets there were, and how many items the usual one had.
input: {path: demo/events.csv}
fields: {id: user, amount: items}
filter: items >= 5
statistics:
  baskets: {type: event_summary, epsilon: 1, events_per_id: 20, bounds: [0, 100], quantiles: [0.5]}
output: {path: demo/estimates.jsonl}
