# Users so far this hour, every minute, from messages such as {"user": "ann"}, by publish time.
#   panpriv secret > panpriv.secret && export PANPRIV_SECRET=$(cat panpriv.secret)
#   panpriv run configs/pubsub_so_far.yaml
input:
  pubsub: {subscription: projects/example/subscriptions/visits}  # The job's own, with an ack deadline of 10 s.
  # optional_fields: user  # If visitors may be anonymous. Otherwise a sharp rise in their share withholds the window.
fields: {id: user}
window: {size: 1h, every: 1m}  # The hour in which the subscription began is withheld.
secret: ${PANPRIV_SECRET}  # Seals every checkpoint.
state_dir: state  # With it and the secret, the same command resumes, even after a kill.
statistics:
  users: {type: distinct_count, epsilon: 1.0, pan_private: false}
output:
  pubsub: {topic: projects/example/topics/estimates}
