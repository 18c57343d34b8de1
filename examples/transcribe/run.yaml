apiVersion: limpet.dev/v1alpha1
kind: Workflow
metadata: {name: subtitles}
spec:
  sticky: hard # the steps share files on the worker's local disk
  stickyKey: ${params.model}
  timeout: 1h
  pool: whisper
  params:
    model: openai/whisper-tiny # a name on the Hugging Face Hub, or a directory's absolute path
    language: en # if this is empty, Whisper detects it
    source: "" # the absolute path of an audio or video file on the worker. If empty, the text in `say` is spoken
    say: Good morning, and welcome to the meeting. Today we will talk about the new project.
    target: "" # the absolute path on the worker at which to save the subtitles
  steps:
    - name: fetch # simulates a download
      env: {SOURCE: "${params.source}", SAY: "${params.say}"}
      script: |
        if [ -n "$SOURCE" ]; then exec cp "$SOURCE" recording; fi
        # stops espeak-ng from looking for a sound server and leaving a directory behind
        echo "$SAY" | PULSE_SERVER=unix:/dev/null espeak-ng -v en-us -s 150 -w recording
      replay: true
    - name: decode # converts to Whisper's input format: mono, 16 kHz
      dependsOn: [fetch]
      script: ffmpeg -v error -y -i recording -vn -ac 1 -ar 16000 -f f32le samples.raw
      replay: true
    - name: transcribe
      dependsOn: [decode]
      task: transcribe
      input: {model: "${params.model}", language: "${params.language}", samples: samples.raw, subtitles: subtitles.vtt}
      replay: true
    - name: deliver
      dependsOn: [transcribe]
      when: ${params.target != ''}
      command: [cp, subtitles.vtt, "${params.target}"]
