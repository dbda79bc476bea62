# Prometheus alert rules. They expect the nodes to be scraped as the job `disco`.
groups:
  - name: disco
    rules:
      - alert: DiscoInstanceDown
        expr: up{job="disco"} == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} does not answer."}

      - alert: DiscoAreaWithoutLeader
        expr: |
          max by (area) (max_over_time(disco_node_info[1d]))
          unless max by (area) (disco_leader * on (job, instance) group_left (area) disco_node_info) == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No instance leads area {{ $labels.area }}. Its switches forward by their last rules."}

      - alert: DiscoBrokerLost
        expr: disco_broker_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has no broker. Run disco doctor."}

      - alert: DiscoNeighbourDown
        expr: disco_neighbour_up == 0 and on (job, instance) disco_leader == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} hears nothing from area {{ $labels.neighbour }}."}

      - alert: DiscoSwitchesOutOfStep
        expr: disco_switches{state!="synced"} > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $value }} switches of {{ $labels.instance }} are {{ $labels.state }}."}

      - alert: DiscoLinkFailed
        expr: disco_links_failed > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $value }} links of {{ $labels.instance }} are down. See disco show journal."}

      - alert: DiscoLinkBusy
        expr: avg_over_time(disco_link_load_ratio[5m]) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Switch {{ $labels.switch }} port {{ $labels.port }} is {{ $value | humanizePercentage }} full."

      - alert: DiscoThresholdRaised
        expr: disco_threshold_raised_ports > 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $value }} ports of {{ $labels.instance }} are above {{ $labels.threshold }}."}

      - alert: DiscoAgentFailing
        expr: disco_agents_running == 0 or rate(disco_agents_errors_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The agent {{ $labels.agent }} of {{ $labels.instance }} fails. See disco show agents."}

      - alert: DiscoProblems
        expr: disco_problems > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} reports {{ $value }} problems. See disco show status."}
